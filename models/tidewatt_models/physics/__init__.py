"""What a site does, as pure functions. Everything but the linear program and the verifier calls these."""
