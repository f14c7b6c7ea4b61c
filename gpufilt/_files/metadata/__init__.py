"""What files say about their pixels, in the containers that several formats share."""
