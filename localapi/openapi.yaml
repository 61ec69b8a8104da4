openapi: 3.1.0
info:
  title: parley socket API
  version: "1"
  license: {name: Apache-2.0, identifier: Apache-2.0}
  description: |
    Plain HTTP on the daemon's Unix socket, with the host `parley` or `localhost`.
    Any other host is a call to a peer or an outside service; see docs/socket.md.

    `x-right` is what an operation needs. The daemon's own user has `admin` and
    `call`; the users and groups listed under `socket` have `call`.
servers:
  - url: http://parley
paths:
  /v1/status:
    get:
      operationId: status
      summary: Whether the daemon is up and well
      x-right: call
      responses:
        "200": {description: The daemon, content: {application/json: {schema: {$ref: "#/components/schemas/Status"}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/ready:
    get:
      operationId: ready
      summary: Whether calls can be served now
      x-right: call
      responses:
        "204": {description: Ready}
        default: {$ref: "#/components/responses/Error"}
  /v1/metrics:
    get:
      operationId: metrics
      summary: Metrics for Prometheus
      x-right: call
      responses:
        "200": {description: The metrics, content: {text/plain: {schema: {type: string}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/doctor:
    post:
      operationId: doctor
      summary: Check the daemon and all that it depends on
      x-right: admin
      responses:
        "200": {description: The findings, content: {application/json: {schema: {$ref: "#/components/schemas/Diagnosis"}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/id:
    get:
      operationId: identity
      summary: The agent's identity
      x-right: call
      responses:
        "200": {description: The identity, content: {application/json: {schema: {$ref: "#/components/schemas/Identity"}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/peers:
    get:
      operationId: peers
      summary: The trusted agents
      x-right: call
      responses:
        "200": {description: The peers by name, content: {application/json: {schema: {$ref: "#/components/schemas/PeerList"}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/peers/{name}:
    parameters: [{$ref: "#/components/parameters/Name"}]
    put:
      operationId: putPeer
      summary: Pin a peer, replacing any entry of that name
      x-right: admin
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/Peer"}}}}
      responses:
        "200": {description: The peer as stored, content: {application/json: {schema: {$ref: "#/components/schemas/Peer"}}}}
        default: {$ref: "#/components/responses/Error"}
    delete:
      operationId: removePeer
      summary: End all trust in a peer, and its open calls
      x-right: admin
      responses:
        "204": {description: Removed}
        default: {$ref: "#/components/responses/Error"}
  /v1/peers/{name}/ping:
    parameters: [{$ref: "#/components/parameters/Name"}]
    post:
      operationId: ping
      summary: Run a fresh handshake
      x-right: call
      responses:
        "200": {description: Both sides' grants, content: {application/json: {schema: {$ref: "#/components/schemas/Ping"}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/sign:
    post:
      operationId: sign
      summary: Sign a request that the agent sends to an outside service itself
      x-right: call
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/Request"}}}}
      responses:
        "200": {description: The fields to add, content: {application/json: {schema: {$ref: "#/components/schemas/Headers"}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/verify:
    post:
      operationId: verify
      summary: Decide on a request as the listener would
      description: A signed request passes once. Of `url`, only the path and query count; the origin is the daemon's own, but on a tenants' route, where the host picks the tenant. MCP and A2A routes are refused.
      x-right: call
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/Request"}}}}
      responses:
        "200": {description: The Parley-* fields for the agent and any X-Neotoma-Attribution-Warning for the reply, content: {application/json: {schema: {$ref: "#/components/schemas/Headers"}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/explain:
    post:
      operationId: explain
      summary: Take a request's signature through each step of verifying
      description: It spends no nonce, and says nothing of what the signer may do.
      x-right: call
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/SavedRequest"}}}}
      responses:
        "200": {description: The steps, content: {application/json: {schema: {$ref: "#/components/schemas/Explanation"}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/tokens:
    post:
      operationId: issueToken
      summary: Make an AIP token with the agent's own authority
      description: Needs `scope`. Without the right `admin`, that must lie within `socket.issue_scope`.
      x-right: call
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/Grant"}}}}
      responses:
        "200": {description: The new token, content: {application/json: {schema: {$ref: "#/components/schemas/Token"}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/tokens/delegate:
    post:
      operationId: delegateToken
      summary: Narrow a token and hand it on
      description: Needs `token`, `context`, and `to` or `ephemeral`. What is left out is inherited, and an empty list is refused.
      x-right: call
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/Grant"}}}}
      responses:
        "200": {description: The longer token, content: {application/json: {schema: {$ref: "#/components/schemas/Token"}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/tokens/upgrade:
    post:
      operationId: upgradeToken
      summary: Issue a compact token of the agent's again, as a chain
      description: Without the right `admin`, its scope must lie within `socket.issue_scope`.
      x-right: call
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/TokenRequest"}}}}
      responses:
        "200": {description: The chained token, content: {application/json: {schema: {$ref: "#/components/schemas/Token"}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/tokens/complete:
    post:
      operationId: completeToken
      summary: Turn a token that the agent holds into a record of its work
      description: Needs `completion`.
      x-right: call
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/TokenRequest"}}}}
      responses:
        "200": {description: The record, content: {application/json: {schema: {$ref: "#/components/schemas/Token"}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/tokens/countersign:
    post:
      operationId: countersignToken
      summary: Add the last delegator's verdict to a completed token
      description: Needs `review`.
      x-right: call
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/TokenRequest"}}}}
      responses:
        "200": {description: The record, content: {application/json: {schema: {$ref: "#/components/schemas/Token"}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/tokens/attest:
    post:
      operationId: attestToken
      summary: Add a third party's verdict to a completed token
      description: Needs `review`.
      x-right: admin
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/TokenRequest"}}}}
      responses:
        "200": {description: The record, content: {application/json: {schema: {$ref: "#/components/schemas/Token"}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/tokens/verify:
    post:
      operationId: verifyToken
      summary: Hold a token against trust, time and revocations
      description: This does not show that whoever gave it to the agent is its holder.
      x-right: call
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/TokenCheck"}}}}
      responses:
        "200": {description: The token would be honoured, content: {application/json: {schema: {$ref: "#/components/schemas/Token"}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/tokens/show:
    post:
      operationId: showToken
      summary: Audit a token without the network, whoever issued it
      description: Trust is not consulted. Expiry and a known revocation are warnings.
      x-right: call
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/TokenAudit"}}}}
      responses:
        "200": {description: Its signatures and attenuation are sound, content: {application/json: {schema: {$ref: "#/components/schemas/Token"}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/tokens/revoke:
    post:
      operationId: revokeToken
      summary: Cut off a token and all that derive from it
      x-right: admin
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/TokenRequest"}}}}
      responses:
        "200": {description: Who knows of it, content: {application/json: {schema: {$ref: "#/components/schemas/Revocation"}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/tokens/publish:
    post:
      operationId: publishToken
      summary: Serve a token at an unguessable URL until it expires
      x-right: call
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/TokenRequest"}}}}
      responses:
        "200": {description: The URL, content: {application/json: {schema: {$ref: "#/components/schemas/Reference"}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/tcts:
    get:
      operationId: tcts
      summary: The unexpired TCTs that this agent issued
      x-right: call
      responses:
        "200": {description: The first to expire comes first, content: {application/json: {schema: {$ref: "#/components/schemas/TCTList"}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/tcts/{id}:
    delete:
      operationId: revokeTCT
      summary: Withdraw a TCT and the delegations built on it, and end their open calls
      x-right: admin
      parameters: [{name: id, in: path, required: true, schema: {type: string}}]
      responses:
        "200": {description: That TCT and those revoked with it, content: {application/json: {schema: {$ref: "#/components/schemas/TCTList"}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/tcts/delegate:
    post:
      operationId: delegateTCT
      summary: Make an AITP delegation of some of what a peer grants this agent
      description: Any user but the daemon's own must keep within socket.issue_scope.
      x-right: call
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/TCTGrant"}}}}
      responses:
        "200": {description: The delegation, content: {application/json: {schema: {$ref: "#/components/schemas/Delegation"}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/id/rotate:
    post:
      operationId: rotateRoot
      summary: Replace the root key with one that the old key names as its successor
      x-right: admin
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/RootKey"}}}}
      responses:
        "200": {description: The new identity, content: {application/json: {schema: {$ref: "#/components/schemas/Rotated"}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/keys:
    get:
      operationId: keys
      summary: The keys of the agent's AIP identity
      x-right: call
      responses:
        "200": {description: The keys, content: {application/json: {schema: {$ref: "#/components/schemas/KeyList"}}}}
        default: {$ref: "#/components/responses/Error"}
    post:
      operationId: rotateAIPKey
      summary: Add a key to an aip:web identity, and retire the one before
      x-right: admin
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/KeyRotation"}}}}
      responses:
        "200": {description: The keys, content: {application/json: {schema: {$ref: "#/components/schemas/KeyList"}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/keys/{id}:
    parameters: [{name: id, in: path, required: true, schema: {type: string}}]
    delete:
      operationId: removeAIPKey
      summary: Take a key out of the document, which revokes all that it signed
      x-right: admin
      responses:
        "200": {description: The keys that remain, content: {application/json: {schema: {$ref: "#/components/schemas/KeyList"}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/services:
    get:
      operationId: services
      summary: What each configured outside service knows the agent by
      x-right: call
      responses:
        "200": {description: The services, content: {application/json: {schema: {$ref: "#/components/schemas/ServiceList"}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/documents:
    get:
      operationId: documents
      summary: What the agent publishes about its keys, for a static host
      x-right: call
      responses:
        "200": {description: The files, content: {application/json: {schema: {$ref: "#/components/schemas/Documents"}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/log:
    get:
      operationId: log
      summary: The decision log, oldest first
      x-right: admin
      parameters:
        - {name: last, in: query, description: How many past decisions; 0 means all, schema: {type: integer, minimum: 0, maximum: 10000, default: 0}}
        - {name: follow, in: query, description: Go on with new decisions, schema: {type: boolean, default: false}}
      responses:
        "200": {description: One decision a line, content: {application/jsonl: {schema: {$ref: "#/components/schemas/Decision"}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/openapi.yaml:
    get:
      operationId: openapi
      summary: This file
      x-right: call
      responses:
        "200": {description: This file, content: {application/yaml: {schema: {type: string}}}}
components:
  parameters:
    Name: {name: name, in: path, required: true, schema: {type: string}}
  responses:
    Error:
      description: A refusal, as RFC 9457 problem details
      headers:
        Parley-Error: {description: The code, schema: {type: string}}
      content: {application/problem+json: {schema: {$ref: "#/components/schemas/Error"}}}
  schemas:
    Strings: {type: array, items: {type: string}}
    Error:
      type: object
      required: [code]
      properties:
        code: {type: string, description: Stable; see docs/errors.md}
        status: {type: integer}
        detail: {type: string}
        remedy: {type: string}
    Identity:
      type: object
      required: [name, aid, aip, jkt, key, endpoints]
      properties: &identity
        name: {type: string}
        aid: {type: string}
        aip: {type: string}
        jkt: {type: string, description: The root key's RFC 7638 thumbprint}
        key: {type: string, description: Where the root key lives}
        endpoints: {$ref: "#/components/schemas/Strings"}
    Status:
      type: object
      required: [name, aid, version, started_at, listen, socket, peers, problems, http3]
      properties:
        <<: *identity
        version: {type: string}
        started_at: {type: string, format: date-time}
        listen: {type: string}
        socket: {type: string}
        upstream: {type: string}
        store: {type: string, description: "The Redis in use, without credentials"}
        forward_auth: {type: string, description: The address at which a front proxy asks}
        peers: {type: integer}
        problems: {type: array, items: {$ref: "#/components/schemas/Error"}}
        monitor: {type: string, description: The address for health probes and metrics}
        issuers: {type: array, items: {$ref: "#/components/schemas/Issuer"}}
        http3: {type: string, description: "on, off, or why the listener has no UDP port"}
        paths: {type: array, items: {$ref: "#/components/schemas/Path"}}
    Path:
      type: object
      description: The way by which a peer's latest reply came
      required: [peer, path, endpoint, round_trip_ms]
      properties:
        peer: {type: string}
        path: &path {enum: [http, https, http3, libp2p-direct, libp2p-relayed]}
        endpoint: {type: string}
        round_trip_ms: {type: number}
    Diagnosis:
      type: object
      required: [checks, weaker]
      properties:
        checks: {type: array, items: {$ref: "#/components/schemas/Check"}}
        weaker: {type: array, items: {$ref: "#/components/schemas/WeakerMode"}}
        warnings: {type: array, items: {$ref: "#/components/schemas/Error"}, description: Signs that a guard is missing by mistake}
    Check:
      type: object
      required: [name, ok, detail]
      properties:
        name: {type: string}
        ok: {type: boolean}
        code: {type: string}
        detail: {type: string}
        remedy: {type: string}
    WeakerMode:
      type: object
      required: [setting, where, gives_up]
      properties:
        setting: {type: string}
        where: {type: string}
        gives_up: {type: string}
    Issuer:
      type: object
      required: [issuer, use, ready]
      properties:
        issuer: {type: string}
        use: {enum: [verify, mint]}
        ready: {type: boolean}
        error: {type: string, description: Why the last fetch failed}
    Peer:
      type: object
      properties:
        name: {type: string}
        aid: {type: string}
        aip: {type: string}
        endpoints: {$ref: "#/components/schemas/Strings"}
        allow: {$ref: "#/components/schemas/Strings"}
        may_delegate: {type: boolean}
        aitp: {type: string, description: '"0.1" if it speaks that revision of AITP, and then no other'}
        unsafe_bare_pop: {type: boolean}
        bearer: {type: boolean, description: Whoever has one of its tokens may use it}
        unsigned_hops: {type: boolean, description: Whoever has one of its tokens may delegate it in another's name}
        delegate: {type: array, items: {type: string}, description: The scope of a hop that is added to each A2A call to it}
        no_follow: {type: boolean, description: The pin stays when it rotates its root key}
        issuer: {type: string, description: "With subject, an OIDC identity in place of aid"}
        subject: {type: string, description: "Exact, or a prefix that ends in *"}
        jkt: {type: string, description: The thumbprint of a signer that shakes no hands}
        key_url: {type: string, description: "Its jwks_uri id, or its Signature-Agent"}
        other_subjects: {type: array, items: {type: string}}
        mutual_auth: {type: boolean, description: Nothing is sent until its aip:web identity is proved}
        in_config: {type: boolean, readOnly: true}
    PeerList:
      type: object
      required: [peers]
      properties:
        peers: {type: array, items: {$ref: "#/components/schemas/Peer"}}
    Ping:
      type: object
      required: [peer, aid, endpoint, path, grants_held, grants_issued, expires_at, round_trip_ms, clock_offset_s]
      properties:
        peer: {type: string}
        aid: {type: string}
        endpoint: {type: string}
        path: *path
        grants_held: {$ref: "#/components/schemas/Strings"}
        grants_issued: {$ref: "#/components/schemas/Strings"}
        expires_at: {type: string, format: date-time}
        round_trip_ms: {type: number}
        clock_offset_s: {type: integer, description: The peer's clock less ours}
        tier_held: {type: string, description: "Our tier with the peer, if it says"}
        tier_issued: {type: string, description: The peer's tier with us}
    Request:
      type: object
      required: [method, url]
      properties:
        method: {type: string}
        url: {type: string}
        headers: {type: object, additionalProperties: {$ref: "#/components/schemas/Strings"}}
        body: {type: string, contentEncoding: base64}
    SavedRequest:
      type: object
      required: [request]
      properties:
        request: {$ref: "#/components/schemas/Request"}
        origin: {type: string, description: Where it was sent. The default is the daemon's own}
        at: {type: string, format: date-time}
    Explanation:
      type: object
      required: [valid, origin, at, steps]
      properties:
        valid: {type: boolean}
        origin: {type: string}
        at: {type: string, format: date-time}
        scheme: {type: string}
        signer: {type: string}
        issuer: {type: string}
        subject: {type: string}
        steps: {type: array, items: {$ref: "#/components/schemas/Step"}}
        base: {type: string, description: The text that the signature must be over}
    Step:
      type: object
      required: [name, outcome]
      properties:
        name: {enum: [clock, coverage, digest, key, signature, replay]}
        outcome: {enum: [passed, failed, skipped]}
        code: {type: string}
        detail: {type: string}
    Headers:
      type: object
      required: [headers]
      properties:
        headers: {type: object, additionalProperties: {type: string}}
    Decision:
      type: object
      required: [v, time, event, direction, decision]
      properties:
        v: {type: integer, description: The version of the log's format}
        time: {type: string, format: date-time}
        event: {type: string, examples: [call, handshake, stream, token, rotation, attribution_decision]}
        direction: {enum: [in, out]}
        decision: {enum: [allow, refuse]}
        peer: {type: string}
        caller: {type: string}
        tenant: {type: string}
        trace_id: {type: string}
        issuer: {type: string}
        subject: {type: string}
        signature_present: {type: boolean}
        signature_verified: {type: boolean}
        signature_error_code: {type: string}
        resolved_tier: {type: string}
        duration_ms: {type: number}
        on_behalf_of: {type: string, description: The issuer of the call's AIP token}
        hop: {type: string, description: The id of that token's last hop}
        operation: {type: string, description: What an MCP or A2A message asked for}
        remote: {type: string}
        method: {type: string}
        path: {type: string}
        grants: {$ref: "#/components/schemas/Strings"}
        status: {type: integer}
        code: {type: string}
        attestation_outcome: {type: string, examples: [verified, chain_invalid, revoked]}
        revocation_outcome: {enum: [not_checked, live, revoked, error_skipped]}
        reason: {type: string, description: May quote a stranger}
        seq: {type: integer, description: The line's number}
        prev: {type: string, description: The hash of the line before}
    Grant:
      type: object
      properties:
        token: {type: string, description: The token to delegate}
        to: {type: string, description: "A peer's name or an AIP identifier. An ephemeral hop without one goes to a new sub-agent, whose key the daemon keeps"}
        scope: {$ref: "#/components/schemas/Strings"}
        domains: {$ref: "#/components/schemas/Strings"}
        budget_usd: {type: string, description: The most that one call may cost, examples: ["0.50"]}
        ttl_s: {type: integer}
        max_depth: {type: integer, description: How many delegations the whole chain may have}
        context: {type: string, description: Why the grant is made}
        principal: {type: string, description: "Whom the chain acts for. Only the issuer can state it"}
        policy: {type: string, description: Further Datalog}
        compact: {type: boolean}
        ephemeral: {type: boolean}
        require_provenance: {type: boolean}
    Token:
      type: object
      description: Its text fields were written by others. Escape them before showing them.
      required: [format, issuer, holder, max_depth, profile, proved, hops, at, warnings, names]
      properties:
        token: {type: string, description: The credential. Only an operation that makes one returns it}
        format: {enum: [chained, compact]}
        issuer: {type: string}
        holder: {type: string}
        principal: {type: string}
        max_depth: {type: integer}
        profile: {enum: [simple, standard, advanced]}
        proved: {type: boolean, description: False if a hop is not signed by its delegator}
        hash: {type: string, description: LDP's aip_token_hash}
        hops: {type: array, items: {$ref: "#/components/schemas/Hop"}}
        completion: {$ref: "#/components/schemas/Completion"}
        countersignature: {$ref: "#/components/schemas/Review"}
        attestations: {type: array, items: {$ref: "#/components/schemas/Review"}}
        at: {type: string, format: date-time, description: The time as of which it was judged}
        warnings: {$ref: "#/components/schemas/Strings"}
        names: {type: object, additionalProperties: {type: string}, description: Our name for each identifier that is a peer's or our own}
    Hop:
      type: object
      description: One grant, with the limits in force after it. The first is the issuer's.
      required: [id, delegator, signed, scope, expires_at]
      properties:
        id: {type: string, description: Names the hop in revocations and in the log}
        delegator: {type: string}
        delegate: {type: string}
        signed: {type: boolean, description: False if any earlier holder could have written it}
        context: {type: string}
        scope: {$ref: "#/components/schemas/Strings"}
        domains: {$ref: "#/components/schemas/Strings"}
        budget_usd: {type: string}
        expires_at: {type: string, format: date-time}
        ephemeral: {type: boolean}
        require_provenance: {type: boolean}
        policy: {$ref: "#/components/schemas/Strings"}
    Completion:
      type: object
      required: [result_hash]
      properties:
        executor: {type: string, readOnly: true}
        status: {enum: [completed, failed, partial], default: completed}
        result_hash: {type: string, pattern: "^sha256:[0-9a-f]{64}$"}
        verification_status: {type: string, default: self_reported, examples: [tool_verified]}
        tokens_used: {type: integer}
        duration_ms: {type: integer}
        cost_usd: {type: string}
        ldp_provenance_id: {type: string}
    Review:
      type: object
      required: [verified]
      properties:
        reviewer: {type: string, readOnly: true}
        verified: {type: boolean}
        verification_status: {enum: [peer_verified, human_verified], description: Of an attestation only}
    TokenRequest:
      type: object
      required: [token]
      properties:
        token: {type: string}
        completion: {$ref: "#/components/schemas/Completion"}
        review: {$ref: "#/components/schemas/Review"}
    TokenCheck:
      type: object
      required: [token]
      properties:
        token: {type: string}
        capability: {type: string}
        domain: {type: string}
        cost_usd: {type: string}
    TokenAudit:
      type: object
      required: [token]
      properties:
        token: {type: string}
        at: {type: string, format: date-time, description: "By default now, or an expired token's last second"}
        documents: {type: array, items: {type: object}, description: Those of aip:web identities that the daemon has not seen}
    Revocation:
      type: object
      required: [id, published, told, unreached]
      properties:
        id: {type: string, description: That of the token's last hop}
        published: {type: boolean, description: False if the revocation holds here alone}
        told: {$ref: "#/components/schemas/Strings"}
        unreached: {$ref: "#/components/schemas/Strings"}
    TCT:
      type: object
      required: [id, subject, grants, expires_at, delegable]
      properties:
        id: {type: string}
        subject: {type: string, description: The holder's AID}
        peer: {type: string, description: Our name for the holder if it is a peer}
        grants: {$ref: "#/components/schemas/Strings"}
        expires_at: {type: string, format: date-time}
        revoked_at: {type: string, format: date-time}
        delegable: {type: boolean, description: It came with a voucher that is still honoured}
        source: {type: string, description: The id of the TCT that it was delegated from}
    TCTList:
      type: object
      required: [tcts]
      properties:
        tcts: {type: array, items: {$ref: "#/components/schemas/TCT"}}
    TCTGrant:
      type: object
      required: [peer, to, scope]
      properties:
        peer: {type: string, description: The peer that the delegate may call}
        to: {type: string, description: A peer's name or an AID}
        scope: {$ref: "#/components/schemas/Strings"}
        ttl_s: {type: integer, description: At most and by default the life of the peer's TCT}
    Delegation:
      type: object
      required: [token, to, source, scope, expires_at]
      properties:
        token: {type: string, description: What the delegate sends in Parley-Delegation-Token}
        to: {type: string}
        source: {type: string, description: The id of the TCT that is delegated}
        scope: {$ref: "#/components/schemas/Strings"}
        expires_at: {type: string, format: date-time}
    Reference:
      type: object
      required: [url]
      properties:
        url: {type: string}
    KeyList:
      type: object
      required: [aip, keys]
      properties:
        aip: {type: string}
        keys: {type: array, items: {$ref: "#/components/schemas/AIPKey"}, description: Oldest first}
    AIPKey:
      type: object
      required: [id, jkt, valid_from, valid_until, signs_from, signing]
      properties:
        id: {type: string}
        jkt: {type: string}
        valid_from: {type: string, format: date-time}
        valid_until: {type: string, format: date-time}
        signs_from: {type: string, format: date-time}
        signing: {type: boolean}
    KeyRotation:
      type: object
      properties:
        after_s: {type: integer, default: 600, description: How long the new key is published before it signs}
        overlap_s: {type: integer, default: 86400, description: How long the old key then stays valid}
    RootKey:
      type: object
      description: What is left out is as the old key has it
      properties:
        key: {enum: [file, tpm]}
        alg: {enum: [ed25519, p256]}
        tpm: {type: string, description: The path of the device or socket}
    Rotated:
      type: object
      required: [name, aid, told, unreached]
      properties:
        <<: *identity
        told: {type: array, items: {type: string}, description: The peers that shook hands with the new key}
        unreached: {type: array, items: {type: string}}
    ServiceList:
      type: object
      required: [services]
      properties:
        services: {type: array, items: {$ref: "#/components/schemas/Service"}}
    Service:
      type: object
      required: [url, sign, jkt]
      properties:
        url: {type: string}
        sign: {type: string, description: The signing profile}
        jkt: {type: string, description: The thumbprint of the durable key behind the signatures}
        known_as: {type: string, description: "A thumbprint URN, an origin, a tenant's key id or an agent token's issuer. Absent where a provider names the agent"}
        subject: {type: string, description: The subject of a self-issued agent token}
        public_key_base64: {type: string, description: For a tenant's key registry}
    Documents:
      type: object
      required: [files]
      properties:
        files: {type: object, additionalProperties: {type: string}, description: The content for each path on the host}
