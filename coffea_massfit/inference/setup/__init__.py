"""From a user's sample and options to the function that is minimised."""
