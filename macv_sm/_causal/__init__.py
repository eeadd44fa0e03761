"""The entry functions for the effect of one variable. They compose the averages of several families."""
