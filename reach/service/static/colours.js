// Colours that stay apart under the common kinds of colour blindness: Okabe and Ito's with an indigo, and viridis.

const rgb = (hex) => [hex >> 16, (hex >> 8) & 255, hex & 255];
const KINDS = [0x56b4e9, 0x332288, 0xe69f00, 0x009e73, 0xcc79a7, 0x0072b2, 0xf0e442, 0xd55e00, 0x999999].map(rgb);
const VIRIDIS = [0x440154, 0x472d7b, 0x3b528b, 0x2c728e, 0x21918c, 0x28ae80, 0x5ec962, 0xaddc30, 0xfde725].map(rgb);

export const WHITE = [255, 255, 255];
export const BLACK = [0, 0, 0];
export const NEUTRAL = rgb(0xdfe2e7);
export const PROVED = KINDS[0];
export const BLOCKING = KINDS[7];
export const STATUSES = [0x7cc3ec, 0xec9a66, 0xf3e98a].map(rgb); // Proved, refuted and undecided starts.
export const REACHABLE = rgb(0x003f7f);

export const mix = (a, b, share) => a.map((channel, i) => Math.round(channel + (b[i] - channel) * share));
export const pale = (colour) => mix(colour, WHITE, 0.5);
export const css = (colour) => `rgb(${colour.join(" ")})`;

/** A colour as one pixel of an ImageData. */
export const pixel = ([r, g, b], alpha = 255) => new Uint32Array(Uint8Array.of(r, g, b, alpha).buffer)[0];

export function ramp(share) {
  const place = Math.min(Math.max(share, 0), 1) * (VIRIDIS.length - 1);
  const below = Math.min(Math.floor(place), VIRIDIS.length - 2);
  return mix(VIRIDIS[below], VIRIDIS[below + 1], place - below);
}

export const actionColour = (index, total) => (total <= KINDS.length ? KINDS[index] : ramp(index / (total - 1)));
