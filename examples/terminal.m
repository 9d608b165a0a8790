function indices = terminal(url, cell_name, attach_key, snr_db, observe, count)
% A terminal for MATLAB and Octave: attach, download the GMM, and send `count` reports.
%
%   observe(pilots, n) returns the n-th observation H * pilots + noise, as n_rx x n_p, or as
%   n_rx x n_p x subbands. On a base station without a token, attach_key may be any text.
%
%   H = (randn(16, 32) + 1i * randn(16, 32)) / sqrt(2);
%   noisy = @(Y) Y + (randn(size(Y)) + 1i * randn(size(Y))) / sqrt(2);
%   terminal('http://127.0.0.1:8000', 'default', 'key', 0, @(P, n) noisy(H * P), 3)

% Neither program sends raw bytes well, so everything goes into the query.
call = @(method, path, secret) webread([url '/v1/' path], weboptions('RequestMethod', method, ...
    'HeaderFields', {'Authorization', ['Bearer ' secret]}));
me = call('post', sprintf('cells/%s/terminals?snr_db=%g', cell_name, snr_db), attach_key);
if ischar(me), me = jsondecode(me); end  % MATLAB has decoded it already.

file = [tempname '.mat'];
out = fopen(file, 'w');
fwrite(out, call('get', ['models/' me.model '/gmm?format=mat'], me.token));
fclose(out);
gmm = load(file);
delete(file);

indices = zeros(1, count);
for n = 1:count
    indices(n) = likeliest(gmm, observe(gmm.pilots, n), 10 ^ (-snr_db / 10));
    call('post', sprintf('terminals/%s/feedback?index=%d', me.id, indices(n)), me.token);
end
end

function index = likeliest(gmm, Y, noise)
% The most responsible component, counted from 0.
scores = gmm.log_weights;
for i = 1:size(scores, 1)
    for j = 1:size(scores, 2)
        D = gmm.rx_values(:, j) * gmm.tx_values(:, i).' + noise;
        for s = 1:size(Y, 3)
            Z = gmm.rx_vectors(:, :, j)' * Y(:, :, s) * conj(gmm.tx_vectors(:, :, i));
            scores(i, j) = scores(i, j) - sum(sum(abs(Z) .^ 2 ./ D + log(D))) / size(Y, 3);
        end
    end
end
[~, best] = max(reshape(scores.', 1, []));
index = best - 1;
end
