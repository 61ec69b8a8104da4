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
      description: A signed request passes once. Of `url`, only the path and query count; the origin is the daemon's own.
      x-right: call
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/Request"}}}}
      responses:
        "200": {description: The Parley-* fields for the agent, content: {application/json: {schema: {$ref: "#/components/schemas/Headers"}}}}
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
      required: [name, aid, version, started_at, listen, socket, peers, problems]
      properties:
        <<: *identity
        version: {type: string}
        started_at: {type: string, format: date-time}
        listen: {type: string}
        socket: {type: string}
        upstream: {type: string}
        peers: {type: integer}
        problems: {type: array, items: {$ref: "#/components/schemas/Error"}}
    Peer:
      type: object
      properties:
        name: {type: string}
        aid: {type: string}
        aip: {type: string}
        endpoints: {$ref: "#/components/schemas/Strings"}
        allow: {$ref: "#/components/schemas/Strings"}
        may_delegate: {type: boolean}
        unsafe_bare_pop: {type: boolean}
        in_config: {type: boolean, readOnly: true}
    PeerList:
      type: object
      required: [peers]
      properties:
        peers: {type: array, items: {$ref: "#/components/schemas/Peer"}}
    Ping:
      type: object
      required: [peer, aid, endpoint, grants_held, grants_issued, expires_at, round_trip_ms, clock_offset_s]
      properties:
        peer: {type: string}
        aid: {type: string}
        endpoint: {type: string}
        grants_held: {$ref: "#/components/schemas/Strings"}
        grants_issued: {$ref: "#/components/schemas/Strings"}
        expires_at: {type: string, format: date-time}
        round_trip_ms: {type: number}
        clock_offset_s: {type: integer, description: The peer's clock less ours}
    Request:
      type: object
      required: [method, url]
      properties:
        method: {type: string}
        url: {type: string}
        headers: {type: object, additionalProperties: {$ref: "#/components/schemas/Strings"}}
        body: {type: string, contentEncoding: base64}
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
        event: {type: string, examples: [call, handshake, stream]}
        direction: {enum: [in, out]}
        decision: {enum: [allow, refuse]}
        peer: {type: string}
        caller: {type: string}
        remote: {type: string}
        method: {type: string}
        path: {type: string}
        grants: {$ref: "#/components/schemas/Strings"}
        status: {type: integer}
        code: {type: string}
        reason: {type: string, description: May quote a stranger}
