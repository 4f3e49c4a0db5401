# Schedule this once a day. Each run asks only for what is new, or recent enough that CCEE may
# still revise it, and `harvester changes` shows what was revised. Put in your own codes.
periods: last 4 months..today

# Data is asked for again until it is this many months old: at 1, 2, 4, 8... days old under
# `taper`, or every day under `daily`.
lookback: 3
recheck: taper

# Add this to ask for an older month again when CCEE re-runs its accounting (recontabilização).
# follow_reruns: true

contracts: [1024568, 1025763] # or {from: contratos}, with contratos among the datasets
pontos: {from: pontos_medicao}

datasets:
  - montantes_modularizados
  - pontos_medicao
  - medidas_finais
  - pld_horario
