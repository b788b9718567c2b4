// Lists an MCP server's tools with the official client. Arguments: its URL, a key, and for OAuth the key's id.
const { Client } = require("@modelcontextprotocol/sdk/client/index.js");
const { ClientCredentialsProvider } = require("@modelcontextprotocol/sdk/client/auth-extensions.js");
const { StreamableHTTPClientTransport } = require("@modelcontextprotocol/sdk/client/streamableHttp.js");

const [url, clientSecret, clientId] = process.argv.slice(2);
const options = clientId
  ? { authProvider: new ClientCredentialsProvider({ clientId, clientSecret }) }
  : { requestInit: { headers: { Authorization: `Bearer ${clientSecret}` } } };
const client = new Client({ name: "test", version: "1" });

client.connect(new StreamableHTTPClientTransport(new URL(url), options)).then(async () => {
  console.log((await client.listTools()).tools.map((tool) => tool.name).join());
  await client.close();
});
