"""Grid events from a utility, by OpenADR 3. The agent is the client (VEN), and polls the server (VTN)."""
