"""The detection statistics, as pure functions. Each names its equation in docs/method.md."""
