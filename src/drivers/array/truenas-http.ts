import http from 'node:http';
import https from 'node:https';
import { mebibytes } from '../../limits.js';
import { type Login, MOST_BYTES, whyUnreachable } from './truenas-transport.js';

export interface HttpRequest {
  method: 'GET' | 'POST' | 'PUT' | 'DELETE';
  path: string;
  body?: unknown;
  authorization?: string;
}

export interface HttpAnswer {
  status: number;
  text: string;
}

/** It follows no redirect, so the password goes to one address only. */
export async function exchange(
  { api, insecure }: Login,
  { method, path, body, authorization }: HttpRequest,
  signal: AbortSignal,
): Promise<HttpAnswer> {
  const payload = body === undefined ? '' : JSON.stringify(body);
  const headers = {
    ...(authorization && { authorization }),
    'content-type': 'application/json',
    'content-length': Buffer.byteLength(payload),
  };
  const options = { method, headers, signal, agent: false, rejectUnauthorized: !insecure };
  const response = await new Promise<http.IncomingMessage>((resolve, reject) => {
    const { request } = api.startsWith('https:') ? https : http;
    request(api + path, options, resolve)
      .on('error', (error) => reject(new Error(whyUnreachable(error))))
      .end(payload);
  });
  let text = '';
  for await (const chunk of response.setEncoding('utf8')) {
    text += chunk;
    if (text.length > MOST_BYTES) throw new Error(`the answer is larger than ${mebibytes(MOST_BYTES)}`);
  }
  return { status: response.statusCode ?? 500, text };
}
