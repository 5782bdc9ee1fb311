"""From measured data to arrival processes and duration laws, and how well they fit."""
