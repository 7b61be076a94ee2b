"""What every other layer builds on. Nothing here knows about games or prices."""
