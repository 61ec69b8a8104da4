// A service that answers each request with what @hellocoop/httpsig makes of it.
//
//   httpsig_verify.cjs [PEM]
//
// With PEM, a file that holds a certificate and its key, it speaks HTTPS.
const fs = require('node:fs');
const http = require('node:http');
const https = require('node:https');
const { buffer } = require('node:stream/consumers');
const { verify } = require('@hellocoop/httpsig');

const pem = process.argv[2] && fs.readFileSync(process.argv[2]);
const server = pem ? https.createServer({ cert: pem, key: pem }) : http.createServer();
const authority = () => `127.0.0.1:${server.address().port}`;

server.on('request', async (req, res) => {
  const body = await buffer(req);
  const [, path, query] = req.url.match(/^([^?]*)\??(.*)$/);
  const result = await verify(
    { method: req.method, authority: authority(), path, query, headers: req.headers, body: body.length ? body : undefined },
    { requireContentDigest: true },
  );
  res.end(JSON.stringify({
    verified: result.verified,
    error: result.error,
    identity: result.jkt_jwt?.identityThumbprint,
    request: { method: req.method, url: `${pem ? 'https' : 'http'}://${authority()}${req.url}`, headers: req.headers, body: body.toString() },
  }));
});
server.listen(0, '127.0.0.1', () => console.log(`listening on ${authority()}`));
