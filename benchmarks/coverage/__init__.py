"""Every estimator's bias, and how often its intervals cover, on real geographies."""
