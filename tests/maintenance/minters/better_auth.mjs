// Makes keys with better-auth, and prints them with the rows of its apikey table.
import { betterAuth } from "better-auth";
import { memoryAdapter } from "better-auth/adapters/memory";
import { apiKey } from "better-auth/plugins";

const tables = { user: [], session: [], account: [], verification: [], apikey: [] };
const auth = betterAuth({
  baseURL: "http://127.0.0.1",
  secret: "only-for-this-test-0123456789abcdef",
  database: memoryAdapter(tables),
  telemetry: { enabled: false },
  plugins: [apiKey({ enableMetadata: true })],
});
const make = (fields) => auth.api.createApiKey({ body: { userId: "user1", ...fields } });

const made = {
  plain: await make({ prefix: "app_", permissions: { files: ["read"] }, metadata: { seats: 5 } }),
  credits: await make({ remaining: 3 }),
  rate: await make({ rateLimitEnabled: true, rateLimitMax: 2, rateLimitTimeWindow: 3600000 }),
  disabled: await make({}),
};
await auth.api.verifyApiKey({ body: { key: made.credits.key } });
await auth.api.updateApiKey({ body: { userId: "user1", keyId: made.disabled.id, enabled: false } });

const keys = Object.fromEntries(Object.entries(made).map(([name, { key }]) => [name, key]));
console.log(JSON.stringify({ keys, export: JSON.stringify(tables.apikey) }));
