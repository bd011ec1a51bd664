"""What all linear models share: from a lowered `System`, through a plan, to estimates."""
