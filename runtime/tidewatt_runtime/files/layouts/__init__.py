"""One small reader for each publisher whose files have a layout or a meaning of their own."""
