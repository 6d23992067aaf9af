// An OPC UA server that shares no code with hensoc or asyncua. It offers only SignAndEncrypt, and trusts one client.
// Usage: node opcua_server.js SETTINGS.json. Each line of input sets values and faults, and is answered with the values.
const fs = require("fs");
const path = require("path");
const readline = require("readline");
const ua = require("node-opcua");

const settings = JSON.parse(fs.readFileSync(process.argv[2], "utf8"));
const values = Object.fromEntries(Object.entries(settings.nodes).map(([name, node]) => [name, node.value]));
// By node: "refuse" a write, "swallow" it, "freeze" the heartbeat, or the name of a StatusCode for reads.
let faults = {};
let writes = [];

function addNode(namespace, folder, name, node) {
  const dataType = ua.DataType[node.type];
  const access = node.writable ? "CurrentRead | CurrentWrite" : "CurrentRead";
  const variable = namespace.addVariable({
    componentOf: folder, nodeId: `s=${name}`, browseName: name, dataType: node.type,
    accessLevel: access, userAccessLevel: access, minimumSamplingInterval: 1000,
    value: { dataType, value: node.value },
  });
  variable.readValue = () => {
    if (name === "heartbeat" && faults[name] !== "freeze") values[name] = (values[name] % 30000) + 1;
    const statusCode = ua.StatusCodes[faults[name]] || ua.StatusCodes.Good;
    // The source time is that of a value which has not changed for years.
    return new ua.DataValue({ value: { dataType, value: values[name] }, statusCode, sourceTimestamp: new Date(1e12) });
  };
  variable.writeValue = (context, dataValue, range, callback) => {
    writes.push(name);
    let status = ua.StatusCodes.Good;
    if (!node.writable) status = ua.StatusCodes.BadNotWritable;
    else if (dataValue.sourceTimestamp || dataValue.serverTimestamp) status = ua.StatusCodes.BadWriteNotSupported;
    else if (dataValue.value.dataType !== dataType) status = ua.StatusCodes.BadTypeMismatch;
    else if (faults[name] === "refuse") status = ua.StatusCodes.BadDeviceFailure;
    else if (faults[name] !== "swallow") values[name] = dataValue.value.value;
    (callback || range)(null, status);
  };
  if (node.unit) {
    namespace.addVariable({
      propertyOf: variable, browseName: { name: "EngineeringUnits", namespaceIndex: 0 }, dataType: "EUInformation",
      value: { dataType: ua.DataType.ExtensionObject, value: ua.standardUnits[node.unit] },
    });
  }
}

async function main() {
  const manager = (name) => new ua.OPCUACertificateManager({
    rootFolder: path.join(settings.folder, name), automaticallyAcceptUnknownCertificate: false,
  });
  const certificates = manager("pki");
  await certificates.initialize();
  await certificates.trustCertificate(fs.readFileSync(settings.client));
  const server = new ua.OPCUAServer({
    host: "127.0.0.1", hostname: "127.0.0.1", port: settings.port,
    serverCertificateManager: certificates, userCertificateManager: manager("users"),
    securityModes: [ua.MessageSecurityMode.SignAndEncrypt], securityPolicies: [ua.SecurityPolicy.Basic256Sha256],
    allowAnonymous: false, userManager: { isValidUser: (user, password) => user === "apc" && password === settings.password },
    maxConnectionsPerEndpoint: 100, serverCapabilities: { maxSessions: 100 },
  });
  await server.initialize();
  const space = server.engine.addressSpace;
  const namespace = settings.namespaces.map((uri) => space.registerNamespace(uri)).at(-1);
  const folder = namespace.addObject({ organizedBy: space.rootFolder.objects, browseName: "Plant" });
  for (const [name, node] of Object.entries(settings.nodes)) addNode(namespace, folder, name, node);
  await server.start();

  const answer = (fields) => console.log(`answer ${JSON.stringify(fields)}`);
  answer({ certificate: server.certificateFile });
  for await (const line of readline.createInterface({ input: process.stdin })) {
    const order = JSON.parse(line);
    Object.assign(values, order.values);
    faults = order.faults;
    answer({ values, writes });
    writes = [];
  }
  process.exit(0);
}

main().catch((error) => {
  console.error(error);
  process.exit(1);
});
