-- Plain SQL only: DuckDB 1.x clients must be able to parse what is stored.

CREATE OR REPLACE VIEW premiums AS
SELECT p.policy_id, m.model, p.product, v.single_premium, v.annual_premium,
       coalesce(v.gross_premium, v.annual_premium) AS gross_premium,
       p.premium AS contractual_premium
FROM policy_values v
JOIN policies p ON p.policy_no = v.policy_no
JOIN models m ON m.model_no = v.model_no;

CREATE OR REPLACE VIEW valuation AS
SELECT p.policy_id, m.model, p.product, p.duration, p.state, v.reserve,
       coalesce(v.gross_reserve, v.reserve) AS gross_reserve,
       coalesce(v.zillmer_reserve, v.reserve) AS zillmer_reserve
FROM policy_values v
JOIN policies p ON p.policy_no = v.policy_no
JOIN models m ON m.model_no = v.model_no
WHERE m.has_reserves;

CREATE OR REPLACE VIEW reserve_parts AS
WITH indices AS (
    -- As rows, since a list would be copied through every join.
    SELECT stream_no, unnest(range(len(index_by_year))) AS duration,
           unnest(index_by_year) AS year_index
    FROM streams
), windows AS (
    SELECT p.policy_id, m.model, p.product, s.duration, s.state, s.discount, s.has_split,
           v.last_duration, s.start_no, l.stream_no, l.role, t.on_transition,
           coalesce(p.premium, v.annual_premium) AS net,
           coalesce(p.premium, v.gross_premium, v.annual_premium)
               * (1 - coalesce(v.collection, 0)) AS gross,
           coalesce(v.acquisition, 0) AS acquisition,
           coalesce(v.premium_annuity, 1) AS premium_annuity,
           CASE WHEN l.once_started AND s.duration <= l.first_year THEN 0
                ELSE s.weight * l.amount * i.year_index END AS amount,
           greatest(l.first_year - s.duration, 0) AS wait,
           CASE WHEN l.end_year < 200 THEN l.end_year ELSE v.last_duration END - s.duration AS years
    FROM policies p
    JOIN policy_values v ON v.policy_no = p.policy_no
    JOIN models m ON m.model_no = v.model_no
    JOIN policy_payments l ON l.policy_no = p.policy_no
    JOIN streams t ON t.stream_no = l.stream_no
    JOIN reserve_states s ON s.lives_no = v.lives_no
    LEFT JOIN indices i ON i.stream_no = l.stream_no AND i.duration = s.duration
    WHERE s.duration <= v.last_duration
), legs AS (
    -- A start from which a stream can pay nothing has no unit values.
    SELECT w.*,
           CASE WHEN w.years > w.wait
                THEN w.amount * (u.cumulative[w.years + 1] - u.cumulative[w.wait + 1]) END AS value,
           CASE WHEN w.years > 0 AND w.wait = 0 THEN w.amount * u.cumulative[2] END AS year_value
    FROM windows w
    LEFT JOIN unit_values u ON u.start_no = w.start_no AND u.stream_no = w.stream_no
), individual AS (
    SELECT p.policy_id, m.model, p.product, y.state, y.has_split, v.last_duration,
           coalesce(p.premium, v.annual_premium) AS net,
           coalesce(p.premium, v.gross_premium, v.annual_premium)
               * (1 - coalesce(v.collection, 0)) AS gross,
           coalesce(v.acquisition, 0) AS acquisition,
           coalesce(v.premium_annuity, 1) AS premium_annuity,
           unnest(range(len(y.benefits))) AS duration,
           unnest(y.benefits) AS benefits, unnest(y.premiums) AS annuity,
           unnest(y.expenses) AS maintenance,
           unnest(y.year_annuity) AS year_annuity, unnest(y.year_premium) AS year_premium
    FROM policies p
    JOIN reserve_years y ON y.policy_no = p.policy_no
    JOIN policy_values v ON v.policy_no = y.policy_no AND v.model_no = y.model_no
    JOIN models m ON m.model_no = v.model_no
)
-- Policies that share whole ages are read from unit values.
SELECT policy_id, model, product, duration, state, discount, has_split, last_duration,
       coalesce(sum(CASE WHEN role = 'benefit' THEN value END), 0) AS benefits,
       coalesce(sum(CASE WHEN role = 'premium' THEN value * net END), 0) AS premiums,
       coalesce(sum(CASE WHEN role = 'premium' THEN value * gross END), 0) AS gross_premiums,
       coalesce(sum(CASE WHEN role = 'expense' THEN value END), 0)
           + CASE WHEN duration = 0 THEN max(acquisition) ELSE 0 END AS expenses,
       coalesce(sum(CASE WHEN role = 'premium' THEN value * acquisition / premium_annuity END), 0)
           AS unrecovered,
       coalesce(sum(CASE WHEN role = 'premium' AND NOT on_transition THEN year_value * net END), 0)
           AS year_premium,
       coalesce(sum(CASE WHEN role = 'benefit' AND NOT on_transition THEN year_value END), 0)
           AS year_annuity
FROM legs
GROUP BY policy_id, model, product, duration, state, discount, has_split, last_duration
UNION ALL
-- The others are stored one by one.
SELECT policy_id, model, product, d.duration, state, d.discount, has_split, last_duration, benefits,
       coalesce(annuity, 0) * net, coalesce(annuity, 0) * gross,
       coalesce(maintenance, 0) + CASE WHEN d.duration = 0 THEN acquisition ELSE 0 END,
       coalesce(annuity, 0) * acquisition / premium_annuity,
       coalesce(year_premium, 0) * net, coalesce(year_annuity, 0)
FROM individual
JOIN year_discounts d ON d.duration = individual.duration
WHERE benefits IS NOT NULL;

CREATE OR REPLACE VIEW reserves AS
SELECT policy_id, model, product, duration, state,
       benefits - premiums AS reserve,
       benefits + expenses - gross_premiums AS gross_reserve,
       benefits - premiums - unrecovered AS zillmer_reserve
FROM reserve_parts;

CREATE OR REPLACE VIEW premium_split AS
WITH years AS (
    SELECT *,
           year_annuity - (benefits - premiums) + discount * coalesce(
               lead(benefits - premiums) OVER (PARTITION BY policy_id, model, state ORDER BY duration),
               0
           ) AS savings_premium
    FROM reserve_parts
)
SELECT policy_id, model, product, duration, state, year_premium AS premium, savings_premium,
       year_premium - savings_premium AS risk_premium
FROM years
WHERE has_split AND duration < last_duration;

CREATE OR REPLACE VIEW policy_risk AS
SELECT p.policy_id, m.model, p.product, r.mean, r.std_dev
FROM policy_moments r
JOIN policies p ON p.policy_no = r.policy_no
JOIN models m ON m.model_no = r.model_no;

CREATE OR REPLACE VIEW portfolio_risk AS
WITH own AS (
    SELECT m.model, p.product, p.lives, count(*) AS policies, sum(r.mean) AS mean,
           sum(coalesce(r.member_variance, r.std_dev * r.std_dev)) AS variance,
           count(CASE WHEN coalesce(p.tranche, 1) = 1 THEN 1 END) AS members
    FROM policy_moments r
    JOIN policies p ON p.policy_no = r.policy_no
    JOIN models m ON m.model_no = r.model_no
    GROUP BY m.model, p.product, p.lives
), heads AS (
    SELECT model, sum(members) AS members FROM liability GROUP BY model
)
-- The whole book. Its standard deviation is unknown if any policy's is.
SELECT l.model, CAST(sum(l.policies) AS BIGINT) AS policies,
       sum(CASE WHEN o.policies = l.policies THEN o.mean ELSE l.reserve END) AS mean,
       CASE WHEN sum(o.policies) = sum(l.policies) THEN sqrt(sum(o.variance)) END AS std_dev,
       CAST(max(h.members) AS BIGINT) AS members
FROM liability_products l
JOIN heads h ON h.model = l.model
LEFT JOIN own o ON o.model = l.valued_under AND o.product = l.product AND o.lives = l.lives
GROUP BY l.model
HAVING count(o.policies) > 0
UNION ALL
-- Any other model has its own policies.
SELECT model, CAST(sum(policies) AS BIGINT), sum(mean), sqrt(sum(variance)),
       CAST(sum(members) AS BIGINT)
FROM own
WHERE model NOT IN (SELECT model FROM liability_products)
GROUP BY model;
