"""Grid events from a utility, by OpenADR 3. The agent is the client (VEN), and polls the server (VTN).

The client is our own. `toadr3` 0.29 reads only version 3.0. `openadr3` 0.5 cannot sign in with a private certificate
authority, and gives up a whole list for one bad event. benchmarks/openadr_mock.py checks the tests' mock server against
the official OpenAPI file.
"""
