// oidc-provider over TLS, as the identity provider of some agents.
//
//     oidc_provider.cjs PEM CLIENTS
//
// PEM is a file with a certificate and its key, and CLIENTS is JSON. It begins
// down. A POST to /test/up, /test/down or /test/rotate is a command from the test.
const { generateKeyPairSync, randomUUID } = require("node:crypto");
const { readFileSync } = require("node:fs");
const { createServer } = require("node:https");
const { Provider } = require("oidc-provider");

// AITP's SDK cannot use an issuer that is a bare origin.
const MOUNT = "/agents";
const pem = readFileSync(process.argv[2]);
const clients = JSON.parse(process.argv[3]);

/** A provider with one new key, which withdraws the last. */
function provider(issuer, alg) {
  const { privateKey } = alg === "RS256" ? generateKeyPairSync("rsa", { modulusLength: 2048 }) : generateKeyPairSync("ec", { namedCurve: "P-256" });
  return new Provider(issuer, {
    clients,
    clientDefaults: { grant_types: ["client_credentials"], response_types: [], id_token_signed_response_alg: alg },
    jwks: { keys: [{ ...privateKey.export({ format: "jwk" }), kid: randomUUID(), alg }] },
    ttl: { ClientCredentials: 300 },
    features: {
      devInteractions: { enabled: false },
      clientCredentials: { enabled: true },
      dPoP: { enabled: true, nonceSecret: Buffer.alloc(32, randomUUID()), requireNonce: () => true },
      resourceIndicators: {
        enabled: true,
        getResourceServerInfo: (_, audience) => ({ audience, scope: "", accessTokenFormat: "jwt", jwt: { sign: { alg } } }),
      },
    },
    extraTokenClaims: (ctx) => ({ nonce: ctx.oidc.body.nonce }),
    formats: {
      customizers: {
        // The SDK cannot make a DPoP proof, so its word is taken for its key.
        jwt(ctx, token, jwt) {
          if (token.clientId === "sdk") jwt.payload.cnf = { jkt: ctx.oidc.body.dpop_jkt };
        },
      },
    },
  }).callback();
}

let issuer, serve;
let up = false;
const commands = {
  "/test/up": () => (up = true),
  "/test/down": () => (up = false),
  "/test/rotate": () => (serve = provider(issuer, "RS256")),
};

const server = createServer({ cert: pem, key: pem }, (req, res) => {
  if (commands[req.url]) {
    commands[req.url]();
    res.end();
  } else if (!up) {
    req.socket.destroy();
  } else {
    [req.originalUrl, req.url] = [req.url, req.url.slice(MOUNT.length)];
    serve(req, res);
  }
});
server.listen(0, "127.0.0.1", () => {
  const address = `127.0.0.1:${server.address().port}`;
  issuer = `https://${address}${MOUNT}`;
  serve = provider(issuer, "ES256");
  console.log(`listening on ${address}`);
});
