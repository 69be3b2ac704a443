"""From exact SNRs to the loudest trigger of each trial: peaks, their tests, and their statistic."""
