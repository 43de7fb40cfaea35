"""The model in the Laplace domain, where it is an ordinary differential equation along z."""
