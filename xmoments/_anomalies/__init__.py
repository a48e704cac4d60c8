"""The data less a fitted cycle, trend and predictors."""
