% A method of your own in Octave, from an exported suite to risdfrc's table:
%
%   risdfrc export --suite paper --instances 20 --out suite.mat
%   octave designs_in_octave.m
%   risdfrc compare --suite paper --instances 20 --methods designs.mat
%
% The method aims the surface and the beam at the target, then turns each sample towards the users' symbols.
% It ignores the clutter and the return path, and leaves the rest of the QoS to risdfrc's repair.

suite = load('suite.mat');
[count, N, M] = size(suite.bs_to_ris);
[~, K, L] = size(suite.symbols);
amplitude = sqrt(10^(suite.power_dbw / 10) / M);

waveform = nan(count, M, L);  % A design that stays NaN counts as a failure.
reflection = nan(count, N);
seconds = nan(count, 1);

for i = 1:count
    % The instance is the first axis of every array, and every channel is a row.
    G = reshape(suite.bs_to_ris(i, :, :), N, M);
    target_direct = suite.target_direct(i, :);
    target_ris = suite.target_ris(i, :);
    user_direct = reshape(suite.user_direct(i, :, :), K, M);
    user_ris = reshape(suite.user_ris(i, :, :), K, N);
    symbols = reshape(suite.symbols(i, :, :), K, L);
    started = tic;

    beam = exp(-1i * angle(target_direct)).';
    for pass = 1:10
        phi = exp(1i * (angle(target_direct * beam) - angle(target_ris .* (G * beam).')));
        beam = exp(-1i * angle(target_direct + (target_ris .* phi) * G)).';
    end

    % A common turn of a sample costs the radar nothing.
    heard = (user_direct + (user_ris .* phi) * G) * beam;
    turns = exp(1i * angle(heard' * symbols));

    waveform(i, :, :) = amplitude * beam * turns;
    reflection(i, :) = phi;
    seconds(i) = toc(started);
end

% The fingerprints let risdfrc check that these designs are for the suite that it scores them on.
fingerprints = suite.fingerprints;
save('-v7', 'designs.mat', 'waveform', 'reflection', 'seconds', 'fingerprints');
