"""The estimator: observers, surrogates, predicted error and detection."""
