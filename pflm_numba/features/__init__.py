"""From curves to a few numbers each: kernel bases, sketches and their sizes."""
