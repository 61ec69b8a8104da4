// Times @hellocoop/httpsig for the benchmark, in the turns that rivals.py describes.
import { createInterface } from 'node:readline';
import { verify, type VerifyRequest } from '@hellocoop/httpsig';

for await (const line of createInterface({ input: process.stdin })) {
  const turn: { seconds: number; inputs: VerifyRequest[] } = JSON.parse(line);
  const took: number[] = [];
  const end = performance.now() + turn.seconds * 1000;
  do {
    const began = performance.now();
    const result = await verify(turn.inputs[took.length % turn.inputs.length], { requireContentDigest: true });
    took.push((performance.now() - began) * 1000);
    if (!result.verified) throw new Error(`refused: ${result.error}`);
  } while (performance.now() < end);
  console.log(JSON.stringify(took));
}
