function X = plain_matrices(e, Y, trusted)
% The estimates for readings Y and logical flags `trusted`, both frames x sensors.
% After `fastrse export rts24 --out estimator.mat`, e = load('estimator.mat').
x = e.x0; F = e.F; K = e.K; planned = logical(e.trusted);
X = zeros(size(Y, 1), numel(e.states));
for k = 1:size(Y, 1)
    if any(trusted(k, :)' ~= planned)
        planned = logical(trusted(k, :)');
        [F, K] = plan(e, planned);
    end
    y = Y(k, :)';
    y(~planned) = 0;  % zero times NaN would be NaN
    x = F * x + K * y;
    X(k, :) = x(1:size(X, 2));
end
end

function [F, K] = plan(e, trusted)
% F and K in x = F * x + K * y, for this trusted set.
if strcmp(e.method, 'redesign')
    gain = kalman_gain(e, trusted ./ e.noise); K = gain;
elseif strcmp(e.method, 'drop') || ~any(trusted)
    gain = e.gain .* trusted'; K = gain;
else
    gain = e.gain; K = gain * surrogates(e, trusted);
end
F = e.transition - gain * e.C * e.transition;
end

function S = surrogates(e, trusted)
% S * y holds the trusted readings and stand-ins for the others.
S = full(diag(double(trusted)));
clustered = strcmp(e.method, 'cluster');
for i = find(~trusted)'
    distance = e.distance(i, :)';
    distance(~trusted) = Inf;
    if isinf(min(distance)), continue, end
    if clustered  % one regressor, the cluster variable
        T = find(distance == min(distance));
        W = (e.p(T) ./ e.noise(T))';
    else
        [~, T] = sort(distance);
        T = T(1:min(e.regressors, sum(isfinite(distance))));
        W = diag((diag(e.G(T, T)) + e.noise(T)) .^ -0.5);
    end
    covariance = W * e.G(T, i);
    fit = (W * (e.G(T, T) + diag(e.noise(T))) * W') \ covariance;
    explained = max(fit' * covariance, 1e-200);
    fit = fit * max(0, 1 - numel(fit) * e.chance * max(e.G(i, i) - explained, 0) / explained);
    if clustered
        whole = e.p(i) / (W * e.p(T));
        fit = whole * min(max(fit / whole, 0), 1);
    end
    S(i, T) = fit' * W;
end
end

function K = kalman_gain(e, precision)
% The steady-state gain, by doubling the Riccati recursion in states scaled to unit process noise.
scale = sqrt(abs(diag(e.process)));
scale(scale < 1e-12 * max(scale)) = max(scale);
S = sqrt(precision) .* e.C .* scale';
A = (e.transition .* scale' ./ scale)'; P = e.process ./ (scale * scale'); G = S' * S;
for doubling = 1:40
    W = inv(eye(numel(scale)) + G * P);
    G = G + A * W * G * A'; P = P + A' * P * W * A; A = A * W * A;
    G = (G + G') / 2; P = (P + P') / 2;
end
K = scale .* ((eye(numel(precision)) + S * P * S') \ (S * P))' .* sqrt(precision)';
end
