// An app for balancers to send requests to: `node site.cjs PORT NAME`. SIGTERM ends it at once, so only a drain
// saves its requests. It answers /hold when /release is asked for, and echoes on an upgraded connection.
const [port, name] = process.argv.slice(2);
const held = [];
require('node:http')
  .createServer(({ url, headers }, response) => {
    const answer = () =>
      response.end(
        JSON.stringify({ name, port: Number(port), pid: process.pid, held: held.length, headers }),
      );
    if (url === '/hold') return held.push(answer);
    if (url === '/release') for (const release of held.splice(0)) release();
    setTimeout(answer, 10);
  })
  .on('upgrade', ({ headers }, socket) => {
    const accept = require('node:crypto')
      .createHash('sha1')
      .update(`${headers['sec-websocket-key']}258EAFA5-E914-47DA-95CA-C5AB0DC85B11`)
      .digest('base64');
    socket.write(
      `HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Accept: ${accept}\r\n\r\n`,
    );
    socket.on('error', () => {}).pipe(socket);
  })
  .listen(Number(port), '127.0.0.1');
