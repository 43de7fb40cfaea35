"""The model as an object of study: fields, transfer functions, matrices and reduction."""
