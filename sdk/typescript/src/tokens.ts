// The API's objects for AIP tokens. Each has the members of the OpenAPI schema of its name.

/** The limits of a new token or hop. What a hop leaves out is inherited. */
export interface Grant {
  to?: string;
  scope?: readonly string[];
  domains?: readonly string[];
  budget_usd?: string;
  ttl_s?: number;
  max_depth?: number;
  context?: string;
  principal?: string;
  policy?: string;
  compact?: boolean;
  ephemeral?: boolean;
  require_provenance?: boolean;
}

/** What the holder of a token reports of its work, beside the result. */
export interface Completion {
  status?: "completed" | "failed" | "partial";
  verification_status?: string;
  tokens_used?: number;
  duration_ms?: number;
  cost_usd?: string;
  ldp_provenance_id?: string;
}

/** A call that a token should allow. */
export interface TokenCheck {
  capability?: string;
  domain?: string;
  cost_usd?: string;
}

/** One grant, with the limits in force after it. The first is the issuer's. */
export interface Hop {
  id: string;
  delegator: string;
  delegate?: string;
  signed: boolean;
  context?: string;
  scope: string[];
  domains?: string[];
  budget_usd?: string;
  expires_at: string;
  ephemeral?: boolean;
  require_provenance?: boolean;
  policy?: string[];
}

/** A token that the daemon would honour. Its text was written by others: escape it before showing it. */
export interface Token {
  format: "chained" | "compact";
  issuer: string;
  holder: string;
  principal?: string;
  max_depth: number;
  profile: "simple" | "standard" | "advanced";
  proved: boolean;
  hash?: string;
  hops: Hop[];
  at: string;
  warnings: string[];
  names: Record<string, string>;
}
