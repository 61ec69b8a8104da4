// Signs a request under the tenant profile with http-message-signatures, and prints it.
//
//   tenant_sign.cjs KEY.pem REQUEST COMPONENT...
const crypto = require('node:crypto');
const fs = require('node:fs');
const { createSigner, httpbis } = require('http-message-signatures');

const [file, described, ...fields] = process.argv.slice(2);
const request = JSON.parse(described);
if (request.body) {
  request.headers['content-digest'] = `sha-512=:${crypto.hash('sha512', request.body, 'base64')}:`;
}
httpbis.signMessage({
  key: createSigner(fs.readFileSync(file), 'ed25519', 'k1'),
  fields,
  params: ['keyid', 'alg', 'created', 'expires', 'nonce', 'tag'],
  paramValues: { nonce: crypto.randomBytes(16).toString('base64'), tag: 'agent-browser-auth' },
}, request).then((signed) => console.log(JSON.stringify(signed)));
