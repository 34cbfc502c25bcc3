// Runs Perfetto's trace processor, as its web page does in a worker: requests on stdin, replies on stdout.
const fs = require("fs"), path = require("path"), vm = require("vm");
const folder = process.argv[2], requests = new Uint8Array(fs.readFileSync(0));
const bundle = fs.readFileSync(path.join(folder, "engine_bundle.js"), "utf8");
const worker = {
  WorkerGlobalScope: class {},
  XMLHttpRequest: class {
    open(method, name) { this.response = fs.readFileSync(path.join(folder, name)); }
    send() {}
  },
  location: { href: "http://localhost/" },
  console: new console.Console(process.stderr),
  ...{ crypto, performance, setTimeout, TextDecoder, URL, Uint8Array },
};
worker.self = worker;
vm.runInNewContext(bundle, worker);
setTimeout(() => {
  const port = { postMessage: (reply) => process.stdout.write(reply) };
  worker.onmessage({ data: port });
  port.onmessage({ data: requests });
});
