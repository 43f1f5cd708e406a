// Positions as people write them, and distances between them, on WGS84.
const A = 6378137, F = 1 / 298.257223563, E2 = F * (2 - F), RAD = Math.PI / 180;
const pad = (value, width) => String(value).padStart(width, "0");

function minutes(degrees, width, sides) {
  const steps = Math.round(Math.abs(degrees) * 600000);
  return `${pad(Math.floor(steps / 600000), width)}° ${pad((steps % 600000 / 10000).toFixed(4), 7)}′ ${sides[+(degrees < 0)]}`;
}

function utmZone(lat, lon) {
  if (lat >= 56 && lat < 64 && lon >= 3 && lon < 12) return 32;  // Norway
  if (lat >= 72 && lon >= 0 && lon < 42) return 31 + 2 * Math.floor((lon + 3) / 12);  // Svalbard
  return Math.floor((lon + 180) / 6) % 60 + 1;
}

// Krüger's series to the third order: within a millimetre across a zone.
function utm(lat, lon, zone) {
  const n = F / (2 - F), e = Math.sqrt(E2), sin = Math.sin(lat * RAD), turn = (lon - (6 * zone - 183)) * RAD;
  const t = Math.sinh(Math.atanh(sin) - e * Math.atanh(e * sin));
  const xi = Math.atan2(t, Math.cos(turn)), eta = Math.atanh(Math.sin(turn) / Math.hypot(1, t));
  let east = eta, north = xi;
  [n / 2 - 2 * n ** 2 / 3 + 5 * n ** 3 / 16, 13 * n ** 2 / 48 - 3 * n ** 3 / 5, 61 * n ** 3 / 240].forEach((alpha, i) => {
    const k = 2 * (i + 1);
    east += alpha * Math.cos(k * xi) * Math.sinh(k * eta);
    north += alpha * Math.sin(k * xi) * Math.cosh(k * eta);
  });
  const radius = 0.9996 * A / (1 + n) * (1 + n ** 2 / 4 + n ** 4 / 64);
  return [5e5 + radius * east, radius * north + (lat < 0 ? 1e7 : 0)];
}

// The polar caps have a stereographic grid and letters of their own.
function polarSquare(lat, lon) {
  const e = Math.sqrt(E2), phi = Math.abs(lat) * RAD, northern = lat > 0;
  const t = Math.tan(Math.PI / 4 - phi / 2) * ((1 + e * Math.sin(phi)) / (1 - e * Math.sin(phi))) ** (e / 2);
  const rho = 2 * A * 0.994 * t / Math.sqrt((1 + e) ** (1 + e) * (1 - e) ** (1 - e));
  const east = 2e6 + rho * Math.sin(lon * RAD), north = 2e6 + (northern ? -rho : rho) * Math.cos(lon * RAD);
  const column = Math.floor(east / 1e5), eastern = column >= 20;
  const first = eastern ? "ABCFGHJKLPQR"[column - 20] : "JKLPQRSTUXYZ"[column - 8];
  const second = "ABCDEFGHJKLMNPQRSTUVWXYZ"[Math.floor(north / 1e5) - (northern ? 13 : 8)];
  return [`${(northern ? "YZ" : "AB")[+eastern]} ${first}${second}`, east, north];
}

function zoneSquare(lat, lon) {
  const zone = utmZone(lat, lon), [east, north] = utm(lat, lon, zone);
  const band = "CDEFGHJKLMNPQRSTUVWXX"[Math.floor((lat + 80) / 8)];
  const first = ["STUVWXYZ", "ABCDEFGH", "JKLMNPQR"][zone % 3][Math.floor(east / 1e5) - 1];
  const second = "ABCDEFGHJKLMNPQRSTUV"[(Math.floor(north / 1e5) + (zone % 2 ? 0 : 5)) % 20];
  return [`${pad(zone, 2)}${band} ${first}${second}`, east, north];
}

export const formats = {
  degrees: (lat, lon) => `${lat.toFixed(6)}, ${lon.toFixed(6)}`,
  minutes: (lat, lon) => `${minutes(lat, 2, "NS")}  ${minutes(lon, 3, "EW")}`,
  utm(lat, lon) {
    if (lat >= 84 || lat < -80) return formats.mgrs(lat, lon);
    const [square, east, north] = zoneSquare(lat, lon);
    return `${square.slice(0, 3).replace(/^0/, "")} ${Math.floor(east)}E ${Math.floor(north)}N`;
  },
  mgrs(lat, lon) {
    const [square, ...metres] = (lat >= 84 || lat < -80 ? polarSquare : zoneSquare)(lat, lon);
    return [square, ...metres.map(value => pad(Math.floor(value % 1e5), 5))].join(" ");
  },
};

function ecef({ lat_deg, lon_deg, hae_m }) {
  const lat = lat_deg * RAD, lon = lon_deg * RAD, n = A / Math.sqrt(1 - E2 * Math.sin(lat) ** 2);
  return [(n + hae_m) * Math.cos(lat) * Math.cos(lon), (n + hae_m) * Math.cos(lat) * Math.sin(lon), (n * (1 - E2) + hae_m) * Math.sin(lat)];
}

export function gap(from, to) {
  const start = ecef(from), [x, y, z] = ecef(to).map((value, i) => value - start[i]);
  const lat = from.lat_deg * RAD, lon = from.lon_deg * RAD, rise = to.hae_m - from.hae_m;
  const east = y * Math.cos(lon) - x * Math.sin(lon);
  const north = z * Math.cos(lat) - (x * Math.cos(lon) + y * Math.sin(lon)) * Math.sin(lat);
  return { horizontal: Math.sqrt(Math.max(x * x + y * y + z * z - rise * rise, 0)), rise, bearing: bearing(north, east) };
}

export const bearing = (north, east) => (Math.atan2(east, north) / RAD + 360) % 360;
export const length = metres => metres < 1000 ? `${metres.toFixed(1)} m` : `${(metres / 1000).toFixed(2)} km`;
export const nearLongitude = (lon, centre) => lon + 360 * Math.round((centre - lon) / 360);

// Web Mercator, in pixels of zoom 0.
export const worldOf = (lat, lon) => ({ x: (lon + 180) / 360 * 256, y: 128 - 128 / Math.PI * Math.atanh(Math.sin(Math.max(Math.min(lat, 85.06), -85.06) * RAD)) });
