"""`System` on real numbers, and the searches that follow its gradients."""
