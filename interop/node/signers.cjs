// Signs requests with one of the npm libraries, and prints a list of their headers.
//
//   signers.cjs JOBS
//
// JOBS is a JSON list of {library, scheme, key, site, token, method, url, body}.
// key is a private JWK, site publishes it under its kid, and token names it.
const crypto = require('node:crypto');

function hellocoop(name) {
  return async ({ scheme, key, site, token, method, url, body }) => {
    const signatureKey = {
      hwk: { type: 'hwk' },
      'jkt-jwt': { type: 'jkt_jwt', jwt: token },
      jwks_uri: { type: 'jwks_uri', id: site, dwk: 'aauth-agent.json', kid: key.kid },
    }[scheme] ?? { type: 'jwt', jwt: token };
    // 1.x signs a body only when it is asked to.
    const components = name === 'httpsig-1' && body ? ['@method', '@authority', '@path', 'content-digest', 'signature-key'] : undefined;
    const { headers } = await require(name).fetch(url, { method, body: body || undefined, components, signingKey: key, signatureKey, dryRun: true });
    return Object.fromEntries(headers);
  };
}

function botHeaders({ scheme, site, body }) {
  const headers = { 'signature-agent': scheme === 'bot-string' ? `"${site}"` : `sig1="${site}"` };
  if (body) headers['content-digest'] = `sha-256=:${crypto.createHash('sha256').update(body).digest('base64')}:`;
  return headers;
}

const inFiveMinutes = () => new Date(Date.now() + 300_000);

async function webBotAuth(job) {
  const headers = botHeaders(job), { alg, ...key } = job.key;
  const signer = await require('web-bot-auth/crypto').signerFromJWK(alg === 'PS512' ? job.key : key);
  const components = job.body ? ['@authority', 'signature-agent', 'content-digest'] : undefined;
  const message = new Request(job.url, { method: job.method, headers });
  return { ...headers, ...await require('web-bot-auth').signatureHeaders(message, signer, { created: new Date(), expires: inFiveMinutes(), components }) };
}

async function messageSignatures(job) {
  const { httpbis, createSigner } = require('http-message-signatures');
  const alg = { Ed25519: 'ed25519', ES256: 'ecdsa-p256-sha256', PS512: 'rsa-pss-sha512' }[job.key.alg];
  const agent = job.scheme === 'bot-string' ? 'signature-agent' : 'signature-agent;key="sig1"';
  const signed = await httpbis.signMessage({
    key: createSigner(crypto.createPrivateKey({ key: job.key, format: 'jwk' }), alg, job.key.kid),
    name: 'sig1',
    fields: ['@method', '@target-uri', agent, ...(job.body ? ['content-digest'] : [])],
    params: ['keyid', 'alg', 'created', 'expires', 'tag'],
    paramValues: { expires: inFiveMinutes(), tag: 'web-bot-auth' },
  }, { method: job.method, url: job.url, headers: botHeaders(job) });
  return signed.headers;
}

const libraries = {
  hellocoop: hellocoop('@hellocoop/httpsig'),
  'hellocoop-1': hellocoop('httpsig-1'),
  'web-bot-auth': webBotAuth,
  'http-message-signatures': messageSignatures,
};

Promise.all(JSON.parse(process.argv[2]).map((job) => libraries[job.library](job))).then((list) => console.log(JSON.stringify(list)));
