// The bodies of the operator's API, as far as the console reads them.

/** @template Item @typedef {{items: Item[], nextCursor: string | null}} Page */
/** @typedef {{keys: number, bytes: number}} Amount */
/** @typedef {{used: Amount, limit: Amount}} Usage */
/** @typedef {{install: Usage, namespaces: Record<string, Usage>}} UsageReport */
/** @typedef {{maxKeys: number | null, maxBytes: number | null}} Quota */
/** @typedef {{installs: number, freed: Amount, finished: boolean}} Removal */
/** @typedef {{id: string, name: string, createdAt: string, quota: Quota, usage: Usage}} Tenant */

/**
 * @typedef {object} Install
 * @property {string} id
 * @property {string} tenant
 * @property {string} name
 * @property {string} extension
 * @property {string} version
 * @property {"active" | "archived"} state
 * @property {InstallConfig} config
 * @property {Usage} usage
 * @property {string} createdAt
 */

/**
 * @typedef {object} InstallConfig
 * @property {string[]} grants
 * @property {Quota} quota
 * @property {number | null} rateLimit
 * @property {number | null} jobConcurrency
 * @property {boolean} public
 * @property {string | null} host
 * @property {boolean} allowPrivateNetwork
 */

/**
 * @typedef {object} Manifest
 * @property {string} [description]
 * @property {string[]} capabilities
 * @property {boolean} [atomic]
 * @property {boolean} [warm]
 * @property {boolean} [allow_undeclared]
 * @property {Record<string, {description?: string, atomic?: boolean, internal?: boolean,
 *   schedule?: string, time_zone?: string}>} [functions]
 * @property {Record<string, object>} [namespaces]
 * @property {Record<string, {description?: string, schema?: unknown}>} [settings]
 * @property {Record<string, object>} [objects]
 * @property {{allowed_hosts: string[]}} [http]
 */

/**
 * @typedef {object} Extension
 * @property {string} name
 * @property {string} version
 * @property {Manifest} manifest
 * @property {string | null} digest
 * @property {number} size
 * @property {string} addedAt
 */

/**
 * @typedef {object} Inspection
 * @property {string | null} name
 * @property {string | null} version
 * @property {Manifest | null} manifest
 * @property {string[]} exports
 * @property {string[]} capabilities
 * @property {number} size
 */

/**
 * A record in its text forms, which no parser has rounded.
 * @typedef {object} StoredRecord
 * @property {string} key
 * @property {number} revision
 * @property {string} etag
 * @property {string} [valueText]
 * @property {string} [valueBase64]
 * @property {string} [metadataText]
 * @property {string | null} ttlExpiresAt
 * @property {string} updatedAt
 */

/** @typedef {{name: string, valueText: string | null, isSet: boolean}} Setting */

/**
 * @typedef {object} CallReport
 * @property {boolean} ok
 * @property {string} [outputText]
 * @property {string} [outputBase64]
 * @property {{code: string, message: string, details: {backtrace?: string[]}}} [error]
 * @property {{level: string, message: string}[]} logs
 * @property {number} milliseconds
 */

/** @typedef {{count: number, errors: number, buckets: number[]}} Tally */

/**
 * @typedef {object} Stats
 * @property {number} uptimeSeconds
 * @property {number[]} bucketBoundsSeconds
 * @property {Tally} calls
 * @property {Tally} operations
 * @property {Tally} requests
 * @property {({tenants: number, installs: number} & Amount) | null} totals
 */

export {};
