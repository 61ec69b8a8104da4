// Usage: a2a_client.cjs 1.3|0.3 OWNER_URL OTHER_URL REFUSED_URL
//
// Prints, for each binding, what an A2A client sees of one agent through three URLs.
const { randomUUID } = require("node:crypto");

const [version, ...urls] = process.argv.slice(2);
const legacy = version === "0.3";
const sdk = legacy ? "a2a-js-0.3" : "@a2a-js/sdk";
const { ClientFactory, JsonRpcTransportFactory, RestTransportFactory } = require(`${sdk}/client`);

function hello() {
  const messageId = randomUUID();
  if (legacy) return { message: { kind: "message", messageId, role: "user", parts: [{ kind: "text", text: "hello" }] } };
  return require(sdk).SendMessageRequest.fromJSON({ message: { messageId, role: "ROLE_USER", parts: [{ text: "hello" }] } });
}

const failure = (call) => call.then(() => "", (error) => `${error.name}: ${error.message}`);

async function observe(transport) {
  const factory = new ClientFactory({ transports: [transport] });
  const [owner, other, refused] = await Promise.all(urls.map((url) => factory.createFromUrl(`${url}/.well-known/agent-card.json`, "")));
  const answer = async (id) => {
    const part = (await owner.getTask({ id })).artifacts[0].parts[0];
    return legacy ? part.text : part.content.value;
  };
  const sent = await owner.sendMessage(hello());
  const events = [];
  for await (const event of owner.sendMessageStream(hello())) events.push(legacy ? event : event.payload.value);
  return {
    sent: await answer(sent.id),
    streamed: await answer(events[0].id),
    events: events.length,
    foreign: await failure(other.getTask({ id: events[0].id })),
    refused: await failure(refused.sendMessage(hello())),
  };
}

Promise.all([observe(new JsonRpcTransportFactory()), observe(new RestTransportFactory())]).then(([rpc, rest]) =>
  console.log(JSON.stringify({ JSONRPC: rpc, "HTTP+JSON": rest })),
);
