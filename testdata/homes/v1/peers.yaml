# Kept by `parley peer`, which rewrites this file without its comments.
version: 1
peers:
  - name: "alice"
    aid: "aid:pubkey:GFY4eoSuZFBR7TxdyfqMgWgwFL8YO0WmZy91ZVx7sm4"
    allow: ["reports.*"]
    may_delegate: true
  - name: "carol"
    aid: "aid:pubkey:p_bfr484uJuozmSbWU-R5NAf3Ff5yUk99DteUKmYc2c"
    allow: ["call"]
