# The daemon follows changes to this file. Check one first with:
#   sudo -u parley parley --home /var/lib/parley config check

# listen: :8443
# url: https://agent.example:8443
# upstream: http://127.0.0.1:8080

# Members of the group parley may call through the socket, but not change trust.
socket:
  path: /run/parley/parley.sock
  group: parley
  groups: [parley]
