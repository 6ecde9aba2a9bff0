"""What the search for rare transitions measures of a state."""

PROFILE_WORDS = 21  # the means that `profile.measure` takes
