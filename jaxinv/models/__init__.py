"""The built-in models, each beside its own policies. They use only what a user's model may."""
