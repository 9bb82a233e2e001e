"""Cross-validation: folds, scores, baselines and grid search."""
