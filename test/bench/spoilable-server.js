// Answers on port 8080. /spoil makes its /ready fail, and /mend undoes that and tells how many milliseconds after the
// first failed probe the last other request has come.
import { createServer } from 'node:http';

let [isSpoilt, failedAt, lastAskedAt] = [false, undefined, 0];

createServer(({ url }, response) => {
  if (url === '/ready') {
    if (isSpoilt) failedAt ??= performance.now();
    response.writeHead(isSpoilt ? 503 : 200).end();
  } else if (url === '/spoil' || url === '/mend') {
    response.end(String(lastAskedAt - failedAt));
    [isSpoilt, failedAt] = [url === '/spoil', undefined];
  } else {
    lastAskedAt = performance.now();
    setTimeout(() => response.end(process.env.KEDGE_NODE), 2);
  }
}).listen(8080);
