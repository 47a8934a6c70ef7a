"""Bundle Protocol version 7 (RFC 9171) and its security (RFC 9172, RFC 9173). No I/O."""
