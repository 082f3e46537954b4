"""Facts are only ever added. What a decision knows is a filter on them, and stock is a fold."""
