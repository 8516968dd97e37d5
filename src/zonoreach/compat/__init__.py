"""What only serves predictors of earlier formats: their migrations, and how they answer."""

# A predictor's loader imports these modules, and they import its parts. So it must come first.
import zonoreach.predictor  # noqa: F401
