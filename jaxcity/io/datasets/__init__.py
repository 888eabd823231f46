"""Real data: downloading the pinned upstream files, and making our tables from them."""
