// Prints what a library makes of each request in the JSON list on stdin.
//
//   profiles_verify.cjs LIBRARY WEB
//
// WEB has a folder for each host, in place of the network. A key that no
// request leads to is in the registry entry WEB/tenant.json.
const crypto = require('node:crypto');
const fs = require('node:fs');
const path = require('node:path');
const { json } = require('node:stream/consumers');

const [library, web] = process.argv.slice(2);

function published(url) {
  const { host, pathname } = new URL(url);
  return JSON.parse(fs.readFileSync(path.join(web, host, pathname)));
}
globalThis.fetch = async (url) => Response.json(published(url));

function directoryKey(origin, keyid) {
  return published(`${origin}/.well-known/http-message-signatures-directory`).keys.find((k) => k.kid === keyid);
}
const agentOf = (r) => r.headers['signature-agent']?.match(/"(.*)"/)[1];

const hellocoop = (name) => async (r) => {
  const [, authority, pathname, query] = r.url.match(/^\w+:\/\/([^/]*)([^?]*)\??(.*)$/);
  const result = await require(name).verify(
    { method: r.method, authority, path: pathname, query, headers: r.headers, body: r.body || undefined },
    { requireContentDigest: true },
  );
  if (!result.verified) throw new Error(result.error ?? 'mismatch');
  return result.jkt_jwt?.identityThumbprint ?? result.jwks_uri?.id ?? result.jwt?.payload.sub ?? `urn:jkt:sha-256:${result.thumbprint}`;
};

function webBotAuth(r) {
  return require('web-bot-auth').verify(r, async (data, signature, params) => {
    const jwk = directoryKey(agentOf(r), params.keyid);
    const { jwkToKeyID, helpers, validateNonce } = require('web-bot-auth');
    if (params.keyid !== await jwkToKeyID(jwk, helpers.WEBCRYPTO_SHA256, helpers.BASE64URL_DECODE)) throw new Error('keyid');
    if (!validateNonce(params.nonce)) throw new Error('nonce');
    await (await require('web-bot-auth/crypto').verifierFromJWK(jwk))(data, signature, params);
    return agentOf(r);
  });
}

// A message with a status is the response to a GET of its url.
async function rfc9421(r) {
  const { httpbis, createVerifier } = require('http-message-signatures');
  const origin = r.status ? new URL(r.url).origin : agentOf(r);
  const tenant = JSON.parse(fs.readFileSync(path.join(web, 'tenant.json')));
  const registered = { kty: 'OKP', crv: 'Ed25519', x: Buffer.from(tenant.publicKeyBase64, 'base64').toString('base64url') };
  const verified = await httpbis.verifyMessage({
    requiredParams: ['created', 'expires', 'keyid', 'alg', 'tag', ...(r.status ? [] : ['nonce'])],
    async keyLookup({ keyid }) {
      const key = origin ? directoryKey(origin, keyid) : keyid === tenant.keyId && registered;
      return { id: keyid, algs: ['ed25519'], verify: createVerifier(crypto.createPublicKey({ key, format: 'jwk' }), 'ed25519') };
    },
  }, r, r.status && { method: 'GET', url: r.url, headers: {} });
  if (!verified) throw new Error('mismatch');
  return origin ?? tenant.keyId;
}

const verify = {
  'httpsig-2': hellocoop('@hellocoop/httpsig'),
  'httpsig-1': hellocoop('httpsig-1'),
  'web-bot-auth': webBotAuth,
  'http-message-signatures': rfc9421,
}[library];

json(process.stdin).then(async (requests) => {
  const verdicts = [];
  for (const r of requests) {
    try {
      verdicts.push({ verified: true, identity: await verify(r) });
    } catch (error) {
      verdicts.push({ verified: false, error: String(error) });
    }
  }
  console.log(JSON.stringify(verdicts));
});
