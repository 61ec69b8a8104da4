// Signs requests with @hellocoop/httpsig under a new jkt-jwt, and prints them.
//
//   httpsig_sign.cjs SUITE REQUESTS
//
// REQUESTS is a JSON list of {method, url, body, components}. Without
// components, the library chooses them.
const crypto = require('node:crypto');
const httpsig = require('@hellocoop/httpsig');

function newKey(suite) {
  const ed = suite === 'ed25519';
  const pair = ed ? crypto.generateKeyPairSync('ed25519') : crypto.generateKeyPairSync('ec', { namedCurve: 'P-256' });
  const alg = ed ? 'Ed25519' : 'ES256';
  const jwk = (key) => ({ ...key.export({ format: 'jwk' }), alg });
  const sign = (data) => crypto.sign(ed ? null : 'sha256', Buffer.from(data), { key: pair.privateKey, dsaEncoding: 'ieee-p1363' });
  return { alg, sign, public: jwk(pair.publicKey), private: jwk(pair.privateKey) };
}

async function main(suite, requests) {
  const root = newKey(suite), key = newKey(suite);
  const identity = `urn:jkt:sha-256:${await httpsig.calculateThumbprint(root.public)}`;
  const iat = Math.floor(Date.now() / 1000);
  const input = [
    { typ: 'jkt-s256+jwt', alg: root.alg, jwk: root.public },
    { iss: identity, iat, exp: iat + 600, cnf: { jwk: key.public } },
  ].map((part) => Buffer.from(JSON.stringify(part)).toString('base64url')).join('.');
  const signatureKey = { type: 'jkt_jwt', jwt: `${input}.${root.sign(input).toString('base64url')}` };

  const signed = [];
  for (const { method, url, body, components } of JSON.parse(requests)) {
    const { headers } = await httpsig.fetch(url, { method, body, components, signingKey: key.private, signatureKey, dryRun: true });
    signed.push({ method, url, body, headers: Object.fromEntries(headers) });
  }
  console.log(JSON.stringify({ identity, signed }));
}

main(...process.argv.slice(2));
