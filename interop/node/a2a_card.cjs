// Reads agent cards with the official SDKs, and prints what they make of each.
//
//   a2a_card.cjs verify|read-0.3 URL...
//   a2a_card.cjs send|send-0.3 URL
'use strict';

const { createPublicKey } = require('node:crypto');

// The SDKs resolve this against the base URL, which must then end in a slash.
const path = '.well-known/agent-card.json';

console.debug = () => {}; // the verifier reports a refusal on stdout

async function findKey(kid, jku) {
  const { keys } = await (await fetch(jku)).json();
  return createPublicKey({ key: keys.find((key) => key.kid === kid), format: 'jwk' });
}

async function verify(url) {
  const { AgentCard, verifyAgentCardSignature } = require('@a2a-js/sdk');
  const { DefaultAgentCardResolver } = require('@a2a-js/sdk/client');
  const verifier = verifyAgentCardSignature(findKey);
  await verifier(await new DefaultAgentCardResolver({ legacyCompat: { enabled: true } }).resolve(url + '/', path));
  const card = await new DefaultAgentCardResolver().resolve(url + '/', path);
  await verifier(card);
  const schemes = Object.entries(AgentCard.fromJSON(card).securitySchemes);
  const seen = {
    name: card.name,
    url: card.supportedInterfaces[0].url,
    schemes: schemes.filter(([, s]) => s.scheme).map(([name]) => name).sort(),
    identity: card.aip_identity.id,
  };
  card.supportedInterfaces[0].url = 'https://other.example/';
  return { ...seen, refusesAltered: await verifier(card).then(() => false, () => true) };
}

async function readOld(url) {
  const { DefaultAgentCardResolver } = require('a2a-js-0.3/client');
  const card = await new DefaultAgentCardResolver().resolve(url + '/', path);
  const schemes = Object.entries(card.securitySchemes).filter(([, s]) => s.type);
  return { name: card.name, url: card.url, schemes: schemes.map(([name]) => name).sort(), identity: card.aip_identity.id };
}

async function send(url) {
  const { SendMessageRequest } = require('@a2a-js/sdk');
  const { ClientFactory } = require('@a2a-js/sdk/client');
  const client = await new ClientFactory().createFromUrl(url + '/', path);
  const message = { messageId: '1', role: 'ROLE_USER', parts: [{ text: 'Who am I?' }] };
  return (await client.sendMessage(SendMessageRequest.fromJSON({ message }))).parts[0].content.value;
}

async function sendOld(url) {
  const { ClientFactory } = require('a2a-js-0.3/client');
  const client = await new ClientFactory().createFromUrl(url + '/', path);
  const message = { kind: 'message', messageId: '1', role: 'user', parts: [{ kind: 'text', text: 'Who am I?' }] };
  return (await client.sendMessage({ message })).parts[0].text;
}

const [command, ...urls] = process.argv.slice(2);
const commands = {
  verify: () => Promise.all(urls.map(verify)),
  'read-0.3': () => Promise.all(urls.map(readOld)),
  send: () => send(urls[0]),
  'send-0.3': () => sendOld(urls[0]),
};
commands[command]().then((result) => console.log(JSON.stringify(result)));
