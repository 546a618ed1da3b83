"""From measured picks to travel-time curves: their errors, sources, phases and jumps."""
