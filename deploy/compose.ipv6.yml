# Lets IPv6 clients keep their own addresses, and so their own limits. See docs/deploying.md.
services:
  pushbell:
    environment:
      PUSHBELL_TLS_LISTEN: "[::]:8443"

networks:
  default:
    enable_ipv6: true
    ipam:
      config:
        # Private. Change it if another of this machine's networks has it.
        - subnet: fd70:7573:6862::/64
