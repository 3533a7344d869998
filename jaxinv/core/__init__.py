"""The protocols that everything else is written against: models, chance, policies and learners."""
