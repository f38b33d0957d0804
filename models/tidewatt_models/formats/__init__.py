"""Problems, plans and the messages between daemons. A field's name never changes once it is released."""
