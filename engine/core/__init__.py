"""What every part uses: arrays, dates, payment schedules, limits and errors."""
