"""The hourglass terms that a form needs, and checks of those that a user has written."""
