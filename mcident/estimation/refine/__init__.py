"""Stage 3: the best fit and its rivals, under the noise that it implies."""
